"""The demo: real flights, replayed with corrections and deletions."""
