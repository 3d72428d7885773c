"""The live agent: the loop that joins the port, the pipeline, the disk and the broker."""
