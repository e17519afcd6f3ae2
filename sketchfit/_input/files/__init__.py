"""Reads events from files. A plan cuts the files into splits, which are the ranges that workers read."""
