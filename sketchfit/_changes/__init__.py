"""What a change stream means: its operations, envelopes and redeliveries, and the order of a row's versions."""
