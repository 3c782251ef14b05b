"""The numerical methods of the studies: jobs and statistics that know no driver."""
