"""Errors that the user can mend. The command line prints them without a traceback."""


class CalgwasError(Exception):
    """The run cannot go on. The message names the file, the cause and the way out."""


class TraitError(CalgwasError):
    """One trait cannot be analysed. The others can."""
