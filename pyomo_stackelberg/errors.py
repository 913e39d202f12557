"""The exceptions that the package raises."""


class ModelError(ValueError):
    """The model cannot be read as a game. The message names the component and the remedy."""


class FileFormatError(ValueError):
    """A file is not a result that this release can open: it is damaged, foreign or newer."""
