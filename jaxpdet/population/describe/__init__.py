"""What a population is: `Population`, the protocol of a part, and the parts that we supply."""
