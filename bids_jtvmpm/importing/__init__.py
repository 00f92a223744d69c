"""From a scanner's export to BIDS: read the source, sort its series, write the session."""
