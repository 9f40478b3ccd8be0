"""The closed grammar of --formula, --where and --by. Nothing here is ever run as code."""
