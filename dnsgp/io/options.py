"""What a user may settle about a file, where it cannot be told from the file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each attribute is the command-line option of the same name; None means "find out".

    Attributes
    ----------
    missing : tuple of str
        Further numbers and words that mean "missing". "none" turns the search for sentinels off.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    skip_bad_rows: bool = False
