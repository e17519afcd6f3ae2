"""Events from files: planned once, then read in splits that workers share."""

from sketchfit._events.files.contents import read_messages, read_records
from sketchfit._events.files.plan import FilePlan, plan_files
from sketchfit._events.files.splits import Split, read_split

__all__ = ["FilePlan", "Split", "plan_files", "read_messages", "read_records", "read_split"]
