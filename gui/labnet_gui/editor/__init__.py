"""The set-up page, where a campaign is edited."""
