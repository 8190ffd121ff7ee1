"""Pictures and one page, from what a job has stored."""
