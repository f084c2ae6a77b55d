classdef matRad_SquaredDeviation
  % An objective as an object, with the properties that matRad's have.
  properties
    parameters
    penalty = 1
    robustness = 'none'
  end
  methods
    function self = matRad_SquaredDeviation(dose)
      self.parameters = {dose};
    end
  end
end
