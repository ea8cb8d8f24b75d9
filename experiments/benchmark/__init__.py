"""jaxmhe against its peers, and against the size of the job."""
