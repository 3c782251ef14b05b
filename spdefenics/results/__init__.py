"""Labelled data, its files and its pictures."""
