% Run by tests/python/test_octave.py, once with ISODOSE_BINARY and once with ISODOSE_SERVER.

grid = struct('x', [0 10], 'y', [0 10], 'z', 0, 'dimensions', [2 2 1], 'resolution', struct('x', 10, 'y', 10, 'z', 4));
dij = struct('doseGrid', grid, 'ctGrid', grid);
dij.physicalDose = {sparse([1 0; 0 2; 0.1 0.1; 0 0])};
term = @(class, varargin) struct('className', class, 'parameters', {varargin}, 'penalty', 1);
cst = {0, 'It''s "the" PTV', 'TARGET', {[1; 2]}, struct('Priority', 1), {matRad_SquaredDeviation(60)};
       1, 'Cord', 'OAR', {3}, struct('Priority', 2), {term('DoseObjectives.matRad_SquaredOverdosing', 30)}};
pln = struct('numOfFractions', 30, 'radiationMode', 'photons');

[resultGUI, report] = isodose_fluenceOptimization(dij, cst, pln, [1; 1]);
assert(report.outcome, 'optimal');
assert(resultGUI.w, [2; 1], 1e-3);
assert(resultGUI.physicalDose, [2 0.3; 2 0], 1e-3);

protons = struct('numOfFractions', 30, 'radiationMode', 'protons', 'bioModel', 'constRBE');
resultGUI = isodose_fluenceOptimization(dij, cst, protons);
assert(resultGUI.w, [2; 1] / 1.1, 1e-3);
assert([resultGUI.physicalDose(1), resultGUI.RBExDose(1)], [2 / 1.1, 2], 1e-3);
assert(resultGUI.info.status, 'optimal');

shifted = dij;
shifted.physicalDose = {dij.physicalDose{1}, [], 0.5 * dij.physicalDose{1}};
resultGUI = isodose_fluenceOptimization(shifted, cst, protons);
assert([resultGUI.RBExDose_scen1(1), resultGUI.RBExDose_scen2(1)], [2, 1], 1e-3);

model = struct('goals', struct('structure', cst{1, 2}, 'goal', 'Dmin >= 30 Gy'));
[resultGUI, report] = isodose_fluenceOptimization(dij, cst, pln, 'model', model);
assert(report.goals.pass && min(30 * resultGUI.physicalDose(1:2)) >= 30);

named = cst;
named(:, 2) = {'PTV 60'; 'Rückenmark 脊髄'};
model = struct('goals', struct('structure', named(:, 2), 'goal', {'Dmin >= 100%'; 'Dmax <= 9 Gy'}));
model.goals(2).priority = 2;
decoded = jsondecode('{"hot_spot": null, "prescription": {"PTV 60": 50}}');
[model.hot_spot, model.prescription] = deal(decoded.hot_spot, decoded.prescription);
[first, report] = isodose_fluenceOptimization(dij, named, pln, 'model', model);
assert(cellfun(@(goal) goal.priority, num2cell(report.goals)), [1; 2]);
assert(report.goals(1).dose == 50 && isempty(report.model.hot_spot));
again = isodose_fluenceOptimization(dij, named, pln, 'model', report.model);
assert(again.w, first.w, 1e-6);

covered = cst;
covered{2, 4} = {2};
[~, report] = isodose_fluenceOptimization(dij, covered, pln);
assert(any(~cellfun(@isempty, strfind(report.warnings, 'Cord'))));

carbon = dij;
[carbon.mAlphaDose, carbon.mSqrtBetaDose] = deal({0.3 * dij.physicalDose{1}}, {0.2 * dij.physicalDose{1}});
[carbon.mLETDose, carbon.ax, carbon.bx] = deal({40 * dij.physicalDose{1}}, {0.1 * ones(4, 1)}, {0.05 * ones(4, 1)});
ions = struct('numOfFractions', 30, 'radiationMode', 'carbon', 'propOpt', struct('quantityOpt', 'RBExDose'));
resultGUI = isodose_fluenceOptimization(carbon, cst, ions);
assert([resultGUI.RBExDose(1), resultGUI.effect(1), resultGUI.LET(1)], [2, 0.1 * 2 + 0.05 * 4, 40], 1e-3);

% RBExDose is the dose that was planned, whichever RBE dij has beside the plan's.
carbon.RBE = 1.1;
for model = {'{}', '{"rbe": {"model": "mcnamara"}}', '{"rbe": {"model": "constant", "value": 1.3}}'}
  [resultGUI, report] = isodose_fluenceOptimization(carbon, cst, protons, 'model', model{1});
  assert([resultGUI.RBExDose(1), resultGUI.physicalDose(1)], [2, struct2cell(report.physical_dose){1}.mean / 30], 1e-3);
  assert(~isfield(resultGUI, 'effect'));
end

ray = struct('rayPos_bev', [0 0 0]);
stf = struct('gantryAngle', {0, 4}, 'bixelWidth', 10, 'ray', ray);
[dij.beamNum, dij.rayNum] = deal([1; 2], [1; 1]);
model = struct('delivery', struct('technique', 'vmat', 'arcs', struct('from', 358, 'to', 6)));
file = tempname();
[~, report] = isodose_fluenceOptimization(dij, cst, pln, 'model', model, 'stf', stf, 'plan', file);
assert([report.delivery.arcs.from, report.delivery.arcs.to], [358, 6]);
assert(fileread(file)(129:132), 'DICM');
unlink(file);
model = struct('beam_selection', struct('count', 1, 'forbidden', 0));
[resultGUI, report] = isodose_fluenceOptimization(dij, cst, pln, 'model', model, 'stf', stf);
assert(report.beam_selection.beams == 1 && resultGUI.w(1) == 0);

clashing = cst;
clashing{1, 6}{2} = term('DoseConstraints.matRad_MinMaxDose', 60, Inf, 1);
clashing{2, 6}{2} = term('DoseConstraints.matRad_MinMaxDose', 0, 1, 1);
mistakes = {{dij, clashing, pln}, 'isodose:infeasible';
            {dij, cst, pln, 'model', '{"wieght": 1}'}, 'isodose:unknown_field';
            {dij, cst, pln, 'sever', 'x'}, 'isodose:unknown_field';
            {dij, cst, pln, 'binary', tempname()}, 'isodose:crashed'};
for index = 1:rows(mistakes)
  identifier = 'none';
  try
    isodose_fluenceOptimization(mistakes{index, 1}{:});
  catch failure
    identifier = failure.identifier;
    assert(isempty(strfind(failure.message, 'xFunction')));
  end
  assert(identifier, mistakes{index, 2});
end
disp('all held');
