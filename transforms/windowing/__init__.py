"""Adds up the windows of a bounded input. The modules for panes, pieces, coders and duplicates serve streams too."""
