"""The one road from what is asked to records: groups, their design, and its run on a device."""
