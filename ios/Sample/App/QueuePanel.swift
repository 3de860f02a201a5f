import Fieldpass
import SwiftUI

/// Answers "has my work gone?", in words and not by colour.
struct QueuePanel: View {
  let model: MetersModel
  let status: Status

  var body: some View {
    if status.state != .unenrolled || status.pending > 0 {
      Divider()
      Text(status.pending == 0 ? "Nothing is waiting to be sent" : "\(status.pending) waiting to be sent").bold()
      if let activity = model.activity { Text(activity) }
      if status.state == .grace, let seconds = status.offlineSecondsLeft {
        Text("You can work offline for \(Int(seconds / 3600)) more hours.")
      }
      ForEach(status.losses, id: \.self) { loss in Text(loss.text) }
      if status.pending > 0 { Button("Send now") { Task { await model.sendNow() } } }
      ForEach(model.queue, id: \.id) { entry in
        LabeledContent("Reading \(Int(entry.seq))", value: entry.explanation ?? words(for: entry.state))
      }
    }
  }

  private func words(for state: CaptureState) -> String {
    switch state {
    case .queued: return "Waiting"
    case .incomplete: return "Photo still to send"
    case .delivered: return "Delivered"
    case .held: return "With a reviewer"
    case .discarded: return "Discarded by a reviewer"
    case .stranded: return "Kept for an earlier hub"
    case .unreadable: return "Damaged"
    }
  }
}
