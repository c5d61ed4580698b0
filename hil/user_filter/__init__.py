"""A safety filter of the user's own, between the command and droopguard's filter."""
