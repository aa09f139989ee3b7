"""The run file, the shots table and the exports."""
