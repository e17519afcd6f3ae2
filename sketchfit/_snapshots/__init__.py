"""Makes, stores and reads snapshots and the other files of an output folder. Only a remote folder imports Beam."""
