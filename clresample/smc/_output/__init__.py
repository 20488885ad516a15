"""Results for people and for later: tables, pictures and pickles."""
