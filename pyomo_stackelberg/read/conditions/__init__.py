"""Whose each requirement is, whether a game can hold it, and the players' boxes."""
