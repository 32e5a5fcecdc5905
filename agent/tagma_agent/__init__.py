"""The agent: private objectives, answering a query, and the connection loop."""
