"""Tables as text files and workbooks."""
