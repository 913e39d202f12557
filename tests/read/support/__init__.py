"""Models and helpers that the tests of the reader share."""
