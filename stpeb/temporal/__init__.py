"""The temporal stage: designs, contrasts, serial correlation and the classical fit."""
