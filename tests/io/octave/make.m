% Writes the files in this folder: octave make.m
save_header_format_string("# Created by Octave");
A = [1 2 3; 4 5 6]; Z = A * (1 + 2i); S = sparse(A .* (A > 2)); SZ = sparse(1i * A);
I = eye(2); L = A > 2; N = int32(A); x = 2.5; title = "a model";
sys.K = A'; sys.parts = {"text", 2 * A};
save -v7 v7.mat
gain = 3; f = @(t) gain * t; steps = 1:4;
save -text text.mat
save -hdf5 hdf5.mat
