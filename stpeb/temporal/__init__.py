"""The classical fit of a series, with its serial correlation."""
