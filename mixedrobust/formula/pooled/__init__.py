"""Learn and check a formula on rows that come in partitions, from small summaries that merge."""
