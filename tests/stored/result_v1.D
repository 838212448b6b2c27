%%MatrixMarket matrix array real general
%
1 1
0
