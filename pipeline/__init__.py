"""The sketchfit application. Its interface is the command line; nothing here is for importing."""
