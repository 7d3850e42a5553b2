"""From simpy timelines to reliability indices."""
