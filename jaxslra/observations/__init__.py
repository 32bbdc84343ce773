"""The engine and the search for each way in which modes are observed."""
