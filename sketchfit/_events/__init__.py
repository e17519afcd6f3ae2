"""What an event is: the spec that names its fields, the batch that holds it, and the way from columns to its rows."""
