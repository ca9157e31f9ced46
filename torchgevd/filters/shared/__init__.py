"""What the filters that go beyond one pilot slot are made of."""
