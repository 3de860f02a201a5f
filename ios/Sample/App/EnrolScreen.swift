import SwiftUI
import UIKit

struct EnrolScreen: View {
  let model: MetersModel

  var body: some View {
    Text("Enrol this phone").font(.largeTitle.bold())
    Text("Copy the link from your Plant Head's QR code or message, then paste it here.")
    Button("Paste the link") {
      model.pasted(UIPasteboard.general.string ?? UIPasteboard.general.url?.absoluteString ?? "")
    }
  }
}
