"""Tables with a row for each sample: delimited text, workbooks, Parquet and DataFrames."""
