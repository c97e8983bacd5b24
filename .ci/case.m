function mpc = case
mpc.baseMVA = 100;
mpc.bus = [7 3 0 0 0; 20 1 90 0 10];
mpc.gen = [7 0 0 0 0 1 100 1 200 0; 20 0 0 0 0 1 100 1 200 0];
mpc.gencost = [2 0 0 3 0 10 5; 2 0 0 3 0 30 0];
mpc.branch = [7 20 0 0.1 0 0 0 0 0 0 1 -30 30];
