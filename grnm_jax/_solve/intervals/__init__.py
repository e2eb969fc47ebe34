"""Profile and bootstrap intervals: a layer of many small solves over a finished fit."""
