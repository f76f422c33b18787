"""Reading large tables a batch at a time, to exactly the rows and the notes that reading them whole gives.

1. `splitting` parses each file into pieces on the disk.
2. `settling` finds the ids and the times by the usual rules, whose questions `survey` puts to all pieces.
3. `converting` reads each piece by those roles, and checks that all were read alike.
4. `numbering` and `sorting` bring each trajectory's rows together in order, and `spilled` reads them back.

Each step runs in the workers where there are any. One that meets a bad cell, or something that only a whole
column can settle, raises. The tables are then read whole, which also words the error.
"""
