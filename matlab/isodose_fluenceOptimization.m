function [resultGUI, report] = isodose_fluenceOptimization(dij, cst, pln, varargin)
% ISODOSE_FLUENCEOPTIMIZATION  Stands in for matRad_fluenceOptimization.
%
%   resultGUI = isodose_fluenceOptimization(dij, cst, pln)
%   [resultGUI, report] = isodose_fluenceOptimization(dij, cst, pln, 'server', url, ...)
%
%   resultGUI.w holds the weights for one fraction. With matRad on the path, resultGUI has all that
%   matRad_calcCubes adds; without it, only the doses, the effect, the RBE and the LET. Each scenario's end in _scen1 and so on.
%   report is isodose's whole result.
%   A first guess wInit may follow pln, as in matRad. It is not needed, and not used.
%
%   'binary'  The isodose program. Default: ISODOSE_BINARY, or isodose on the PATH.
%   'server'  Plan on this server instead, through curl. Default: ISODOSE_SERVER, unless 'binary' is given.
%   'key'     Its API key. Default: ISODOSE_KEY.
%   'model'   A model, as JSON text or a struct. If it has terms or goals, they replace those in cst.
%   'stf'     matRad's stf, which a model with smoothness, delivery or a choice of beams needs.
%   'plan'    A file to save the RT Plan or RT Ion Plan in. The model must have delivery.
%
%   A refusal is an error with the identifier isodose:CODE. So is a plan that misses the constraints.

  options = read_options(varargin, cst);
  folder = private_folder();
  cleanup = onCleanup(@() remove_folder(folder));

  variables = struct('dij', dij, 'cst', {plain(cst, 0)}, 'pln', plain(pln, 0));
  if ~isempty(options.stf)
    variables.stf = plain(options.stf, 0);
  end
  save_case(fullfile(folder, 'case.mat'), variables);
  write_text(fullfile(folder, 'model.json'), options.model);
  if isempty(options.server)
    solve_here(folder, options.binary, ~isempty(options.plan));
  else
    solve_on_server(folder, options.server, options.key, ~isempty(options.plan));
  end

  report = jsondecode(fileread(fullfile(folder, 'result.json')));
  for index = 1:numel(report.warnings)
    warning('isodose:plan', '%s', report.warnings{index});
  end
  if ~meets_constraints(report.outcome)
    error(['isodose:' report.outcome], '%s', explain_miss(report));
  end
  if ~isempty(options.plan)
    copy_bytes(fullfile(folder, 'plan.dcm'), char(options.plan));
  end
  fluence = load(fullfile(folder, 'fluence.mat'));
  [dij, lacks_rbe] = with_planned_rbe(dij, report);
  nominal = find(~cellfun(@isempty, as_cell(dij.physicalDose)), 1);
  resultGUI = cubes(fluence.w, dij, nominal);
  if lacks_rbe
    resultGUI = add_weighted_dose(resultGUI, fluence.w, dij, nominal, load(fullfile(folder, 'dose.mat')));
  end
  resultGUI = add_scenarios(resultGUI, fluence.w, dij, pln);
  resultGUI.w = fluence.w;
  resultGUI.wUnsequenced = fluence.w;
  resultGUI.usedOptimizer = 'isodose';
  resultGUI.info = struct('status', report.outcome, 'iter', report.work.iterations, 'cpu', report.work.seconds);
end

function is_met = meets_constraints(outcome)
  is_met = any(strcmp(outcome, {'optimal', 'feasible'}));
end

function [dij, lacks_rbe] = with_planned_rbe(dij, report)
  % Leaves dij no other RBE than the plan's. lacks_rbe is true for a variable one that dij cannot express.
  OF_ITS_OWN = {'mAlphaDose', 'mSqrtBetaDose', 'ax', 'bx'};
  lacks_rbe = false;
  if isfield(report, 'rbe')
    dij = rmfield(dij, intersect(fieldnames(dij), OF_ITS_OWN(1:2)));
    dij.RBE = report.rbe;
  elseif isfield(report.model, 'rbe')
    rbe = report.model.rbe;
    lacks_rbe = ~strcmp(rbe.model, 'linear_quadratic') || ~all(isfield(dij, OF_ITS_OWN)) || isfield(rbe, 'tissue');
    dij = rmfield(dij, intersect(fieldnames(dij), [{'RBE'}, OF_ITS_OWN(1:4 * lacks_rbe)]));
  end
end

function result = add_weighted_dose(result, w, dij, scenario, planned)
  % With each row times its RBE, the matrix gives the planned dose by the same steps as the physical one.
  rbe = quotient(planned.RBExDose, planned.physicalDose);
  dij.physicalDose = as_cell(dij.physicalDose);
  dij.physicalDose{scenario} = spdiags(rbe, 0, numel(rbe), numel(rbe)) * dij.physicalDose{scenario};
  weighted = cubes(w, dij, scenario);
  names = fieldnames(weighted);
  for name = names(strncmp(names, 'physicalDose', 12))'
    result.(strrep(name{1}, 'physicalDose', 'RBExDose')) = weighted.(name{1});
  end
  result.RBE = quotient(result.RBExDose, result.physicalDose);
end

function matrices = as_cell(matrices)
  if ~iscell(matrices)
    matrices = {matrices};
  end
end

function result = cubes(w, dij, scenario)
  % scenario is an index into dij.physicalDose.
  if exist('matRad_calcCubes', 'file')
    result = matRad_calcCubes(w, dij, scenario);
    return;
  end
  dose = product(dij.physicalDose, scenario, w);
  result.physicalDose = dose;
  if isfield(dij, 'mLETDose') && ~isscalar(entry(dij.mLETDose, scenario))
    result.LET = quotient(product(dij.mLETDose, scenario, w), dose);
  end
  if all(isfield(dij, {'mAlphaDose', 'mSqrtBetaDose', 'ax', 'bx'}))
    % The tissues have one entry for each CT phase.
    phase = 1 + mod(scenario - 1, size(as_cell(dij.physicalDose), 1));
    [ax, bx] = deal(entry(dij.ax, phase), entry(dij.bx, phase));
    result.alphaDoseCube = product(dij.mAlphaDose, scenario, w);
    result.SqrtBetaDoseCube = product(dij.mSqrtBetaDose, scenario, w);
    result.effect = result.alphaDoseCube + result.SqrtBetaDoseCube .^ 2;
    result.RBExDose = quotient(sqrt(ax(:) .^ 2 + 4 * bx(:) .* result.effect) - ax(:), 2 * bx(:));
    result.RBE = quotient(result.RBExDose, dose);
    result.alpha = quotient(result.alphaDoseCube, dose);
    result.beta = quotient(result.SqrtBetaDoseCube, dose) .^ 2;
    result.BED = quotient(result.effect, ax(:));
  elseif isfield(dij, 'RBE') && isscalar(dij.RBE)
    result.RBExDose = dij.RBE * dose;
  end
  if isfield(dij, 'doseGrid') && isfield(dij.doseGrid, 'dimensions')
    result = structfun(@(values) reshape(values, double(dij.doseGrid.dimensions(:)')), result, 'UniformOutput', false);
  end
end

function value = entry(values, index)
  values = as_cell(values);
  value = values{min(index, numel(values))};
end

function values = product(matrices, scenario, w)
  values = full(entry(matrices, scenario) * w);
end

function values = quotient(above, below)
  % Zero where there is nothing to divide by.
  values = zeros(size(above));
  values(below > 0) = above(below > 0) ./ below(below > 0);
end

function result = add_scenarios(result, w, dij, pln)
  % Numbered as pln.multScen lists them.
  scenarios = find(~cellfun(@isempty, as_cell(dij.physicalDose)));
  if isfield(pln, 'multScen') && (isobject(pln.multScen) || isfield(pln.multScen, 'linearMask'))
    mask = double(pln.multScen.linearMask);
    sizes = [size(dij.physicalDose, 1), size(dij.physicalDose, 2)];
    listed = 1 + (mask - 1) * [1; sizes(1); prod(sizes)];
    if all(ismember(listed, scenarios))
      scenarios = listed;
    end
  end
  for number = 1:numel(scenarios) * (numel(scenarios) > 1)
    own = cubes(w, dij, scenarios(number));
    for name = fieldnames(own)'
      result.(sprintf('%s_scen%d', name{1}, number)) = own.(name{1});
    end
  end
end

function options = read_options(given, cst)
  if ~isempty(given) && isnumeric(given{1})
    given = given(2:end);
  end
  options = struct('binary', '', 'server', '', 'key', getenv('ISODOSE_KEY'), 'model', '{}', 'stf', [], 'plan', '');
  for index = 1:2:numel(given)
    name = char(given{index});
    if ~isfield(options, name) || index == numel(given)
      error('isodose:unknown_field', 'options are pairs, named %s', strjoin(fieldnames(options)', ', '));
    end
    options.(name) = given{index + 1};
  end
  if isstruct(options.model)
    options.model = model_text(options.model, cst);
  end
  if isempty(options.server) && isempty(options.binary)
    options.server = getenv('ISODOSE_SERVER');
    options.binary = getenv('ISODOSE_BINARY');
  end
  if isempty(options.binary)
    options.binary = 'isodose';
  end
  options.server = regexprep(char(options.server), '/+$', '');
end

function text = model_text(model, cst)
  % Undoes what jsondecode and struct arrays do to a model, and what jsonencode would do.
  model = without_empty_fields(model);
  for path = {{'objectives'}, {'constraints'}, {'goals'}, {'notes'}, {'delivery', 'arcs'}, {'solver', 'superiorization', 'toward'}}
    model = as_list(model, path{1});
  end
  names = [texts_in(plain(cst(:, 2), 0)), texts_in(model)];
  text = in_json_words(jsonencode(with_structure_names(model, names)));
end

function text = in_json_words(text)
  % jsondecode renames the keys that cannot be a field's name, and reads null as [].
  text = regexprep(text, '([{,])"xFunction":', '$1"function":');
  text = regexprep(text, '([{,])"x_schema":', '$1"\$schema":');
  text = regexprep(text, '([{,]"(hot_spot|cold_spot|min|max)"):\[\]', '$1:null');
end

function value = as_list(value, path)
  % jsonencode would write a struct array of one as an object.
  if isstruct(value) && isscalar(value) && isfield(value, path{1})
    own = value.(path{1});
    if numel(path) > 1
      value.(path{1}) = as_list(own, path(2:end));
    elseif isstruct(own)
      value.(path{1}) = {own};
    end
  end
end

function value = without_empty_fields(value)
  % A struct array has [] wherever an element leaves a field out. Only in NULLABLE does it stand for null.
  NULLABLE = {'hot_spot', 'cold_spot', 'min', 'max'};
  NUMBER_LISTS = {'required', 'forbidden', 'doses', 'coefficients', 'start', 'scenario_weights', 'order', 'leaf_widths_mm'};
  if iscell(value)
    value = cellfun(@without_empty_fields, value(:)', 'UniformOutput', false);
  elseif isstruct(value) && ~isscalar(value)
    value = without_empty_fields(num2cell(value));
  elseif isstruct(value)
    for name = fieldnames(value)'
      own = value.(name{1});
      if isempty(own) && ~ischar(own) && ~any(strcmp(name{1}, NULLABLE))
        value = rmfield(value, name{1});
      elseif isnumeric(own) && isscalar(own) && any(strcmp(name{1}, NUMBER_LISTS))
        value.(name{1}) = {own};
      else
        value.(name{1}) = without_empty_fields(own);
      end
    end
  end
end

function model = with_structure_names(model, names)
  % A struct's field cannot have a name such as "PTV 60", which jsondecode turns into PTV60. This gives it back.
  if isfield(model, 'prescription')
    model.prescription = by_structure(model.prescription, names);
  end
  if isfield(model, 'rbe') && isfield(model.rbe, 'tissues')
    model.rbe.tissues = by_structure(model.rbe.tissues, names);
  end
  if isfield(model, 'aliases') && isstruct(model.aliases)
    model.aliases = by_structure(structfun(@cellstr, model.aliases, 'UniformOutput', false), names);
  end
  if isfield(model, 'structures') && isstruct(model.structures)
    model.structures = by_structure(model.structures, names);
  end
end

function value = by_structure(value, names)
  if isstruct(value) && isscalar(value) && ~isempty(fieldnames(value))
    keys = fieldnames(value);
    for index = 1:numel(keys)
      meant = unique(names(strcmp(matlab.lang.makeValidName(names), keys{index})));
      if numel(meant) > 1
        error('isodose:invalid_value', 'the field %s could be any of %s; give the model as JSON text', ...
          keys{index}, strjoin(meant, ', '));
      end
      keys(index(~isempty(meant))) = meant;
    end
    if ~isequal(keys, fieldnames(value))
      value = containers.Map(keys, struct2cell(value), 'UniformValues', false);
    end
  end
end

function texts = texts_in(value)
  texts = {};
  if ischar(value) && ~isempty(value)
    texts = {value};
  elseif isstruct(value) || iscell(value)
    if isstruct(value)
      value = struct2cell(value);
    end
    found = cellfun(@texts_in, value(:)', 'UniformOutput', false);
    texts = [texts, found{:}];
  end
end

function value = plain(value, depth)
  % A class object in a MAT-file can be read only by its class. Handles may refer to each other in a circle.
  DEEPEST = 5;
  if isa(value, 'function_handle') || (isobject(value) && depth > DEEPEST)
    value = [];
  elseif isa(value, 'string')
    value = char(value);
  elseif iscell(value)
    value = cellfun(@(item) plain(item, depth + 1), value, 'UniformOutput', false);
  elseif isobject(value)
    fields = struct('className', class(value));
    for name = reshape(properties(value), 1, [])
      fields.(name{1}) = plain(value.(name{1}), depth + 1);
    end
    value = fields;
  elseif isstruct(value)
    for index = 1:numel(value)
      for name = fieldnames(value)'
        value(index).(name{1}) = plain(value(index).(name{1}), depth + 1);
      end
    end
  end
end

function folder = private_folder()
  % For the key and the patient's case. On Windows, each user has a temporary folder of their own.
  folder = tempname();
  if ispc()
    mkdir(folder);
    return;
  end
  [status, said] = run_program(['mkdir -m 700 ' quoted(folder) ' 2>&1']);
  if status ~= 0
    error('isodose:internal', 'cannot make a private folder: %s', said);
  end
end

function save_case(file, variables)
  % Compressing takes long. Version 7 is the first with Unicode, which Octave writes in any, and holds under 2 GB.
  about = whos('variables');
  if exist('OCTAVE_VERSION', 'builtin')
    save(file, '-struct', 'variables', '-v6');
  elseif about.bytes < 2e9
    save(file, '-struct', 'variables', '-v7', '-nocompression');
  else
    save(file, '-struct', 'variables', '-v7.3', '-nocompression');
  end
end

function solve_here(folder, binary, wants_plan)
  inside = @(name) quoted(fullfile(folder, name));
  plan = repmat([' --save ' inside('plan.dcm')], 1, wants_plan);
  status = run_program([quoted(binary) ' solve --json ' inside('case.mat') ' ' inside('model.json') ...
    ' --save ' inside('fluence.mat') ' --save ' inside('dose.mat') plan ' > ' inside('result.json') ' 2> ' inside('log')]);
  % 3 is for a plan that misses the constraints, which has a result.
  if status ~= 0 && status ~= 3
    lines = strsplit(strtrim(fileread(fullfile(folder, 'log'))), newline);
    if ~strncmp(lines{end}, '{"problem":', 11)
      error('isodose:crashed', '%s ended with status %d: %s', binary, status, lines{end});
    end
    said = jsondecode(lines{end});
    refuse(said.problem);
  end
end

function solve_on_server(folder, server, key, wants_plan)
  [~, once] = fileparts(folder);
  part = @(field, name) {'form', sprintf('%s=@"%s"', field, escaped(fullfile(folder, name)))};
  call(folder, [server '/v1/jobs'], key, 'job.json', ...
    [part('case', 'case.mat'); part('model', 'model.json'); {'header', ['Idempotency-Key: ' once]}]);
  job = jsondecode(fileread(fullfile(folder, 'job.json')));
  url = [server '/v1/jobs/' job.id];
  while any(strcmp(job.status, {'queued', 'running'}))
    % The stream ends with the job, or when the server restarts.
    call(folder, [url '/events'], key, 'events', cell(0, 2));
    call(folder, url, key, 'job.json', cell(0, 2));
    job = jsondecode(fileread(fullfile(folder, 'job.json')));
  end
  if strcmp(job.status, 'failed')
    refuse(job.error);
  end
  call(folder, [url '/result'], key, 'result.json', cell(0, 2));
  call(folder, [url '/fluence?format=mat'], key, 'fluence.mat', cell(0, 2));
  call(folder, [url '/dose?format=mat'], key, 'dose.mat', cell(0, 2));
  if wants_plan && meets_constraints(job.outcome)
    call(folder, [url '/plan?format=dicom'], key, 'plan.dcm', cell(0, 2));
  end
end

function call(folder, url, key, output, settings)
  % Tries again for a minute while the server is away or busy. No request here does harm twice.
  PATIENCE = 60;
  % In a file, where neither a shell nor another user sees the key. This list replaces the environment's.
  output = fullfile(folder, output);
  direct = strtrim({getenv('no_proxy'), getenv('NO_PROXY')});
  if any(strcmp(direct, '*'))
    direct = '*';
  else
    direct = strjoin([{'localhost', '127.0.0.1', '::1'}, direct(~cellfun(@isempty, direct))], ',');
  end
  settings = [settings; {'url', url; 'output', output; 'write-out', ' %{content_type} %{http_code}'; ...
    'dump-header', fullfile(folder, 'head'); 'connect-timeout', '10'; 'noproxy', direct}];
  if ~isempty(key)
    settings(end + 1, :) = {'oauth2-bearer', strtrim(char(key))};
  end
  lines = cellfun(@(name, value) sprintf('%s = "%s"\n', name, escaped(value)), ...
    settings(:, 1), settings(:, 2), 'UniformOutput', false);
  write_text(fullfile(folder, 'curl'), [lines{:}]);
  waited = 0;
  while true
    [status, said] = run_program(['curl -sS -K ' quoted(fullfile(folder, 'curl')) ' 2>&1']);
    answer = regexp(said, '\d{3}$', 'match', 'once');
    wait = seconds_to_wait(folder, status, answer);
    if waited + wait > PATIENCE
      break;
    end
    pause(wait);
    waited = waited + wait;
  end
  if status ~= 0
    error('isodose:unavailable', 'cannot reach %s: %s', url, strtok(said, newline));
  elseif ~isempty(strfind(said, 'application/problem+json'))
    refuse(jsondecode(fileread(output)));
  elseif answer(1) ~= '2' || ~isempty(strfind(said, 'text/html'))
    error('isodose:unavailable', '%s answered%s, which is not isodose''s answer', url, said);
  end
end

function seconds = seconds_to_wait(folder, status, answer)
  % Inf if another try would not help. These are curl's statuses for a connection that is refused, silent or broken.
  BROKEN = [7, 18, 28, 52, 55, 56];
  seconds = Inf;
  if any(status == BROKEN)
    seconds = 1 + 10 * (status == 28);
  elseif status == 0 && any(strcmp(answer, {'408', '429', '502', '503', '504'}))
    asked = regexpi(fileread(fullfile(folder, 'head')), 'retry-after: *(\d+)', 'tokens', 'once');
    seconds = max([1, str2double(asked)]);
  end
end

function [status, said] = run_program(command)
  if ispc()
    % cmd.exe takes the outermost quotes off a line that starts with one.
    command = ['call ' command];
  else
    % MATLAB uses the user's shell, which may be csh. It also puts its own C libraries first, which other programs cannot use.
    libraries = repmat('env LD_LIBRARY_PATH= ', 1, ~exist('OCTAVE_VERSION', 'builtin'));
    command = [libraries '/bin/sh -c ' quoted(command)];
  end
  [status, said] = system(command);
end

function refuse(problem)
  place = '';
  if isfield(problem, 'pointer')
    place = [problem.pointer ': '];
  end
  error(['isodose:' problem.code], '%s%s', place, problem.detail);
end

function text = explain_miss(report)
  text = sprintf('no plan that meets the constraints was found (%s)', report.stop_reason);
  if strcmp(report.outcome, 'infeasible')
    clashing = report.constraints(report.conflict + 1);
    if isstruct(clashing)
      clashing = num2cell(clashing);
    end
    names = cellfun(@jsonencode, clashing, 'UniformOutput', false);
    text = ['it is proven that no plan meets these constraints together: ' in_json_words(strjoin(names(:)', ', '))];
  end
end

function text = quoted(text)
  if ispc()
    text = ['"' char(text) '"'];
  else
    % csh expands ! even between single quotes.
    text = ['''' regexprep(char(text), '([''!])', '''\\$1''') ''''];
  end
end

function text = escaped(text)
  text = strrep(strrep(text, '\', '\\'), '"', '\"');
end

function write_text(file, text)
  handle = fopen(file, 'w');
  fwrite(handle, unicode2native(char(text), 'UTF-8'));
  fclose(handle);
end

function copy_bytes(from, to)
  % Octave's copyfile goes through a shell.
  [source, target] = deal(fopen(from, 'r'), fopen(to, 'w'));
  closing = onCleanup(@() arrayfun(@fclose, setdiff([source, target], -1)));
  if target < 0
    error('isodose:invalid_file', 'cannot write %s', to);
  end
  fwrite(target, fread(source, Inf, '*uint8'));
end

function remove_folder(folder)
  listing = dir(folder);
  for file = listing(~[listing.isdir])'
    delete(fullfile(folder, file.name));
  end
  rmdir(folder);
end
