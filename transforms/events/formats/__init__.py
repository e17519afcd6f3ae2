"""Parsers, from the bytes of events to columns. Files and topics share them."""
