"""What a fit is asked for and what it leaves: plain records that later layers read."""
