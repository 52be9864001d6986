"""The fields that a fit stores in an AnnData, and the tables that are made from them."""
