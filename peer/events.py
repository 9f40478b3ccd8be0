"""What a running peer has to say besides its result."""

from coordinator_free.protocols.node import Progress


class Events:
    """Ignores everything. A terminal, or the launcher, overrides what it wants to hear."""

    def warn(self, text: str) -> None:
        """Something that weakens privacy or the result."""

    def tell(self, text: str) -> None:
        """Something for this site alone, such as its count of rows left out."""

    def waiting(self, missing: list[str], total: int) -> None:
        """Which of the peers awaited are not linked yet. The last call has none."""

    def reading(self, rows: int) -> None:
        """How far a pass over this site's table has come."""

    def progress(self, progress: Progress) -> None:
        """A round has ended."""
