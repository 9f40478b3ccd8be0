"""The names that users' programs rely on, each with its flags, parameters or attributes."""

import inspect

import click

import subpert
from deploy.main import subpert as command_line


def surface():
    found = {}
    context = click.Context(command_line)
    for name in command_line.list_commands(context):
        parameters = command_line.get_command(context, name).params
        options = [option for option in parameters if isinstance(option, click.Option)]
        found[f"subpert {name}"] = sorted(flag for option in options for flag in option.opts)
    for name in subpert.__all__:
        found |= _members(f"subpert.{name}", getattr(subpert, name))
    return found


def _members(name, value):
    if inspect.isfunction(value):
        return {name: list(inspect.signature(value).parameters)}
    if not inspect.isclass(value):
        return {name: []}
    public = sorted(member for member in dir(value) if not member.startswith("_"))
    if issubclass(value, Exception):
        return {name: [member for member in public if not hasattr(Exception, member)]}
    found = {name: public}
    for member in public:
        if inspect.isfunction(method := getattr(value, member)):
            found |= _members(f"{name}.{member}", method)
    return found
