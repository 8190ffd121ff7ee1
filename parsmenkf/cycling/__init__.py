"""The loop of forecasts and analyses: failed members, checkpoints and scores."""
