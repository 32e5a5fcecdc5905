"""Playing every part of a job on one machine."""
