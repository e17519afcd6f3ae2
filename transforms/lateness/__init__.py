"""How far event time has come, and what becomes of an event that arrives after that."""
