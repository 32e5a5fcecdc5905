"""The job file: `schema` has what all jobs share, a module for each family has the rest, `loading` reads."""
