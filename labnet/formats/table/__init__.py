"""The last step of reading, from columns to shots; and the writing of a shots table."""
