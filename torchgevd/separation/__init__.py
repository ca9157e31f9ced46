"""Telling a block's senders apart by their data, which the data-aided fit and filter share."""
