"""Interprets change data capture: operations, envelopes, redeliveries, and the order of a row's versions."""
