"""``xinv.fuse``: a user's function of one member, as one kernel for a batch."""
