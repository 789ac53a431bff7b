"""From a table of results to the rows that a study stores."""
