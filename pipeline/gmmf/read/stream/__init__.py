"""Reading large tables in batches, with exactly the rows and notes that reading them in memory gives.

1. `splitting` parses each file into batches of cells on the disk.
2. `planning` finds the ids and the times by the rules of `read.roles`. `candidates` computes the
   statistics that those need, by passes over the batches.
3. `converting` turns each batch into records, and checks that all were parsed alike.
4. `numbering` and `sorting` group the records by trajectory and sort them, and `spilled` reads them back.

Each step runs on the cluster, if there is one. A step raises if it meets a bad cell, or a choice that needs a
whole column. The tables are then read in memory, which also gives any error its line number.
"""
