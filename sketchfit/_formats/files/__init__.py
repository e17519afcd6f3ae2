"""Finds input files, recognises their format, and reads each as columns."""
