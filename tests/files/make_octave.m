% Writes the Octave files here from source.mat (see make.py):  octave make_octave.m
save_header_format_string("# Created by Octave");
load source.mat
pilot_index = double(pilot_index) + 1;
save -v6 octave_v6.mat pilot data pilot_index codebook power
save -hdf5 octave.h5 pilot data pilot_index codebook power

rec.Pilot = permute(pilot, [2 3 1]);
rec.DATA = permute(data, [2 3 1]);
rec.PilotIndex = pilot_index.';
rec.codebook = codebook;
rec.power = power(:);
rec.note = 'antennas x samples x blocks';
save -v7 octave_struct.mat rec

% One user and one data sample: Octave drops the last axis of data.
pilot_index = pilot_index(:, 1);
data = data(:, :, 1);
power = power(1);
save -v7 octave_one_user.mat pilot data pilot_index codebook power
