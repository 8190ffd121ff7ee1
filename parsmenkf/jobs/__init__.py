"""What the commands do. A job joins files, models and the analysis, and does no algebra."""
